method: adam
