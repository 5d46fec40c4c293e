name: log_variance_ratio
description: Log change in the variance.
responses: {y: y, y2: y^2}
f: log(mu1.y2 - mu1.y^2) - log(mu0.y2 - mu0.y^2)
