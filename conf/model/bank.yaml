kind: bank
# A null takes the size that suits the fit. With no layers, the network sees single pixels.
filters: null
hidden: null
layers: null
