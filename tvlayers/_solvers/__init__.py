"""How a problem is minimised: one driver, two steppers, and the algorithms they run."""
