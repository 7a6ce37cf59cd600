kind: fbp
