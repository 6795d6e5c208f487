__all__=["Campaign"]
Campaign=None
