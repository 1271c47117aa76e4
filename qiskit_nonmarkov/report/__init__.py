"""What people read: summaries, the HTML report, histories and CSV exports."""
