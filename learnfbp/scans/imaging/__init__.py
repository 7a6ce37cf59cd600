"""The fourth stage: from corrected blocks to images, and from those to files."""
