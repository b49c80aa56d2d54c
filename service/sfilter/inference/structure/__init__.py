"""The paper: its tree, the rules that prune it, and Liu-West resampling with splits."""
