import { BlockList, isIP } from 'node:net';

/** The text, if it is an IP address or a network such as 10.0.0.0/24. */
export function parseNetwork(text: string): string | undefined {
  const [network, address = '', bits = '0'] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  return isIP(address) && Number(bits) <= (isIP(address) === 4 ? 32 : 128) ? network : undefined;
}

export function networkMatcher(networks: string[]): (address: string) => boolean {
  const familyOf = (address: string) => (isIP(address) === 6 ? 'ipv6' : 'ipv4');
  const list = new BlockList();
  for (const [address = '', bits] of networks.map((network) => network.split('/'))) {
    if (bits === undefined) list.addAddress(address, familyOf(address));
    else list.addSubnet(address, Number(bits), familyOf(address));
  }
  return (address) => isIP(address) !== 0 && list.check(address, familyOf(address));
}

/** An IPv4 peer of a socket that serves IPv6 too has a prefix. */
export const plainAddress = (address: string) => address.replace(/^::ffff:(?=\d+\.)/, '');

/** Whom a limit counts against: an IPv4 address, or an IPv6 network of 64 bits, all of which one machine can use. */
export function sourceOf(address: string): string {
  const plain = plainAddress(address).replace(/%.*/, '');
  if (!plain.includes(':')) return plain;
  const [start = [], end = []] = plain
    .toLowerCase()
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  const groups = [...start, ...Array<string>(Math.max(0, 8 - start.length - end.length)).fill('0'), ...end];
  return `${groups.slice(0, 4).join(':')}::/64`;
}
