"""Parameter estimation: starting values, optimisation, standard errors and EM."""
