"""The run of one member: a loop over a stepper, a controller, an event detector and a saver."""
