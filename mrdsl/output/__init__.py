"""What users see and keep: tables, plots, drawings, the report and saved fits."""
