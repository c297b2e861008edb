class Start:
    pass


prove_regionally = None
