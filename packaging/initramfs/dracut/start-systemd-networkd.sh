#!/bin/sh
# Gives systemd-networkd the ip=, bond=, vlan= and nameserver= of the command line, or else DHCP on every NIC.

mkdir -p /run/systemd/network
# shellcheck disable=SC2046
/usr/lib/systemd/systemd-network-generator -- $(getcmdline)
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
