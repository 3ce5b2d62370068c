"""What large and sparse problems need: colouring, sparse Hessians and QPs, and the interior-point phase."""
