"""The relaxed SDP: the CVXPY model, solver adapters, the dual routes and certificates."""
