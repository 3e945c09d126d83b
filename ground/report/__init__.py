"""Text and pictures: summaries as lines, figures, and `report.html`."""
