"""The figures of a study and of the suite. Editing them leaves stored cells valid."""
