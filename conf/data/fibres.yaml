defaults:
  - ellipses
direction: 30  # In degrees, from x towards y.
