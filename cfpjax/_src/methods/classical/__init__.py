"""The classical projection methods. One step is one pass over all the constraints."""
