"""What every chart shares: arguments, the engine, derivatives, semirings, tracebacks and trees."""
