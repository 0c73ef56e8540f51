"""`StudyResult`, and the frames, tables, notes and plots that it gives."""
