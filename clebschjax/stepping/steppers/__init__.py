"""One step of one member: forward, within, and in reverse."""
