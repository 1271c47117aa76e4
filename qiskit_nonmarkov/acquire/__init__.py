"""Sending jobs, keeping a journal of them, and resuming. It knows nothing of their purpose."""
