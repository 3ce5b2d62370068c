"""The problem layer: scipy's arguments as xl <= x <= xu, cl <= c(x) <= cu, evaluated, differenced and scaled."""
