"""From the user's constraints and pytrees to values and cuts on one flat vector."""
