"""What users bring: tables, frames and files. No JAX."""
