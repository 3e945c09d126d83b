"""The smoother that models the gyro's noise and bias, and finds the sensors' faults."""
