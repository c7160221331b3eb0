"""What the front ends call: placing, simulating, reconstructing, a run in a folder, and studies."""
