# Losses go to out/logs. It needs no account and no network.
{}
