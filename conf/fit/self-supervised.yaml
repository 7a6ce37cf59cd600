method: self-supervised
