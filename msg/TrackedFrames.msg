# A batch of frames. The tracker repeats it until MapperStatus names it.

uint64 map_id
uint64 batch
TrackedFrame[] frames
