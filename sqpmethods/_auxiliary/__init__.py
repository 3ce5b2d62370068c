"""The two solvers that are none of the five methods: an interior-point phase and a proximal bundle method."""
