# Whether the path with the same stamp is the global optimum for its matches, depths and weights.

std_msgs/Header header
bool certified
string reason          # why not, if it is not
float64 cost
float64 lower_bound    # no poses cost less
float64 suboptimality  # the gap between the two, relative to their size
float64 solve_seconds
bool metric            # whether path, cloud and graph are in metres
