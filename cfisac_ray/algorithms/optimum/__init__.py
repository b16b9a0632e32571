"""The true optimum as protocols, and the solver behind them."""
