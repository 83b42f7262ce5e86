"""The tools in pgdot's own runs: the choices of ``escape=``, and a stored run's diagnosis."""
