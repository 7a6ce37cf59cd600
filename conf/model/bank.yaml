kind: bank
filters: 8
hidden: 48
