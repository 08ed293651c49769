"""Timing, peers, file formats, and a count of loop passes."""
