#!/bin/sh
# Gives systemd-networkd the ip=, bond=, vlan= and nameserver= of the command line, or else DHCP on every NIC.

mkdir -p /run/systemd/network
# shellcheck disable=SC2046
/usr/lib/systemd/systemd-network-generator -- $(getcmdline)
# It drops a bond's options, which would leave LACP ports with round-robin.
for bond in $(getargs bond=); do
  mode=$(echo "$bond" | sed -n 's/.*[:,]mode=\([^:,]*\).*/\1/p')
  for netdev in /run/systemd/network/??-"${bond%%:*}".netdev; do
    [ -z "$mode" ] || printf '\n[Bond]\nMode=%s\nMIIMonitorSec=100ms\n' "$mode" >>"$netdev"
  done
done
getarg ip= >/dev/null || cat >/run/systemd/network/zz-kbm.network <<END
[Match]
Type=ether

[Network]
DHCP=yes

[DHCPv4]
ClientIdentifier=mac
UseDomains=yes
UseHostname=no
END
