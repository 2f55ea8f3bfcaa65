"""What a command leaves behind: its folder, summary, tables, figures and report."""
