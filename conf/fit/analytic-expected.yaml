method: analytic-expected
