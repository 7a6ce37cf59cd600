method: analytic
