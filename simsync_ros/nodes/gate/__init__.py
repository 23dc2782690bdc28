"""The gate node, which stops the robot while its pose may not be used."""
