"""Who is exposed to whom: ids, the matrix W and its builders."""
