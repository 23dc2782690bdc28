# Whether evidence that the solver did not fit agrees with the path that has the same stamp.

std_msgs/Header header
bool trusted
string[] reasons         # why not: each has the stamps concerned, a cause and a cure
bool metric              # whether the map is in metres
float64 scale_deviation  # standard deviation of its unit, as a share of it; inf if unknown
