"""Pictures. Figures are drawn off screen and leave matplotlib's global state alone."""
