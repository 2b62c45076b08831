"""The internals of `sm_robust.vehicle`."""
