"""Many subjects: their files, their folders, reruns and clusters."""
