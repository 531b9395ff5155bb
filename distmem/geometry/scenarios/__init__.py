"""LPs over a polytope that is changed a little for each. A solver is kept warm, and every proof is made anew."""
