"""What is minimised: each problem gives the value of a point and a bound on the optimum."""
