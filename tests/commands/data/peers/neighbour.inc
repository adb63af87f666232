neighbor 198.51.100.2 as 64510;
