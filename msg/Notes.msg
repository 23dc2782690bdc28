# Internal: what the mapper tells a tracker beside its corrections. Any release may change the keys.

uint64 map_id
string json
