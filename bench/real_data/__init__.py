"""A comparison of zkjax with pscl on the count data that R's packages ship."""
