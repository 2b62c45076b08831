"""The parts of `sm_robust.simulation`."""
