method: tuned-window
