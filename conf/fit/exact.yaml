method: exact
