// Whether an image can reach a server, judged by how the running system does.
import { lookup } from 'node:dns/promises';
import { readlink } from 'node:fs/promises';
import { isIP } from 'node:net';
import { basename } from 'node:path';
import { parseJson } from '../../common/json.js';
import { about, type Finding } from '../doctor/finding.js';
import { DRACUT, type Generator, networkWords } from './generators.js';
import type { Machine } from './machine.js';
import type { Server } from './stage.js';

/** As `ip -json -details address` prints it. */
interface Link {
  ifname: string;
  master?: string;
  /** What a VLAN lies on. */
  link?: string;
  linkinfo?: { info_kind?: string; info_data?: { mode?: string } };
  addr_info?: { local?: string; prefixlen?: number; dynamic?: boolean }[];
}

export interface Route {
  device: string;
  address: string;
  prefix: number;
  gateway: string;
  isStatic: boolean;
  /** The bonds, VLANs and bridges on the way, each with dracut's word for it. */
  layers: { kind: string; word: string }[];
  /** The network cards below them. A driver that is built into the running kernel may have no name. */
  cards: { name: string; driver: string | undefined }[];
}

async function ip<T>(machine: Machine, ...args: string[]): Promise<T[]> {
  const { stdout } = await machine.run({ program: 'ip', args: ['-json', '-details', ...args] });
  return parseJson(stdout || '[]', 'the output of ip') as T[];
}

async function stackOf(top: Link, links: Link[], machine: Machine): Promise<Pick<Route, 'layers' | 'cards'>> {
  const { ifname: name, linkinfo: { info_kind: kind = '', info_data: data } = {} } = top;
  if (!['bond', 'vlan', 'bridge'].includes(kind)) {
    const device = `/sys/class/net/${name}/device`;
    const module = await readlink(machine.path(`${device}/driver/module`)).catch(() => undefined);
    return { layers: [], cards: machine.has(device) ? [{ name, driver: module && basename(module) }] : [] };
  }
  const [layers, cards, members]: [Route['layers'], Route['cards'], string[]] = [[], [], []];
  for (const link of links.filter(({ ifname, master }) => master === name || ifname === top.link)) {
    const below = await stackOf(link, links, machine);
    // A bridge's other ports are those of guests.
    if (below.cards.length > 0) members.push(link.ifname);
    layers.push(...below.layers);
    cards.push(...below.cards);
  }
  const mode = kind === 'bond' && data?.mode ? `:mode=${data.mode}` : '';
  return { layers: [...layers, { kind, word: `${kind}=${name}:${members.join()}${mode}` }], cards };
}

/** To the first server that has one, and by IPv4 if possible. It sends nothing to any server. */
export async function findRoute(machine: Machine, servers: Server[]): Promise<Route | undefined> {
  const links = await ip<Link>(machine, 'address').catch(() => []);
  if (links.length === 0) return undefined;
  const resolve = async ({ host, addresses }: Server) =>
    addresses.length > 0
      ? addresses
      : (await lookup(host, { all: true }).catch(() => [])).map(({ address }) => address);
  const targets = (await Promise.all(servers.map(resolve))).flat().sort((a, b) => isIP(a) - isIP(b));
  for (const target of targets) {
    const [route] = await ip<{ dev: string; prefsrc: string; gateway?: string }>(
      machine,
      'route',
      'get',
      target,
    );
    const link = links.find(({ ifname }) => ifname === route?.dev && ifname !== 'lo');
    if (!route || !link) continue;
    const own = link.addr_info?.find(({ local }) => local === route.prefsrc);
    return {
      device: route.dev,
      address: route.prefsrc,
      prefix: own?.prefixlen ?? 0,
      gateway: route.gateway ?? '',
      isStatic: !own?.dynamic,
      ...(await stackOf(link, links, machine)),
    };
  }
  return undefined;
}

/** The value of ip= that does on `device` what the running system does. */
function ipValue({ address, prefix, gateway, isStatic }: Route, device: string, isDracut: boolean): string {
  if (isIP(address) === 6)
    return isStatic
      ? `[${address}]::${gateway && `[${gateway}]`}:${prefix}::${device}:none`
      : `${device}:auto6`;
  if (!isStatic) return isDracut ? `${device}:dhcp` : `:::::${device}:dhcp`;
  const mask = [0, 8, 16, 24].map((done) => 256 - 2 ** (8 - Math.min(8, Math.max(0, prefix - done))));
  return `${address}::${gateway}:${mask.join('.')}::${device}:none`;
}

function settingFor(route: Route, generator: Generator): string {
  const { folder } = generator.settings;
  if (generator === DRACUT) {
    const words = [...route.layers.map(({ word }) => word), `ip=${ipValue(route, route.device, true)}`];
    return `Put the line kernel_cmdline+=" ${words.join(' ')} " in ${folder}/kbm.conf`;
  }
  if (isIP(route.address) === 6)
    return 'initramfs-tools has no IPv6. Give the server an IPv4 address, or use dracut';
  const line = `the line IP=${ipValue(route, route.cards[0]?.name ?? route.device, false)} in ${folder}/kbm`;
  return route.layers.every(({ kind }) => kind === 'bridge')
    ? `Put ${line}`
    : `initramfs-tools has no bonds, and VLANs only on Ubuntu (vlan=). Use dracut, or if the switch takes plain traffic on that port, put ${line}`;
}

/** The fields are address, server, gateway, netmask, host, device, method and two name servers. */
function isStaticWithoutDns(value: string): boolean {
  const fields = value.replace(/\[.*?\]/g, '0.0.0.0').split(':');
  return isIP(fields[0] ?? '') > 0 && /^(none|off|static|)$/.test(fields[6] ?? '') && !isIP(fields[7] ?? '');
}

export async function checkNetwork(
  machine: Machine,
  generator: Generator,
  servers: Server[],
  route: Route | undefined,
): Promise<Finding[]> {
  const { failed, warning } = about('initramfs', 'network');
  const update = "Then run 'kbmadm initramfs update'.";
  const words = [
    ...(await networkWords(machine, generator)),
    ...(await machine.text('/proc/cmdline')).split(/\s+/),
  ];
  const given = words.flatMap((word) => /^ip=(.+)/.exec(word)?.[1] ?? []);
  // dracut takes one for each interface.
  const values = generator === DRACUT ? given : given.slice(-1);
  const where = `the kernel's command line or the settings of ${generator.name}`;
  if (values.length > 0) {
    if (values.every((value) => ['off', 'none'].includes(value)))
      return [
        failed(
          'NetworkOff',
          `ip=${values.join()} leaves the initramfs with no network`,
          `Take it out of ${where}. ${update}`,
        ),
      ];
    const needsDns = servers.every(({ host, addresses }) => !isIP(host) && addresses.length === 0);
    const hasDns = generator === DRACUT && words.some((word) => word.startsWith('nameserver='));
    if (!needsDns || hasDns || !values.every(isStaticWithoutDns)) return [];
    const host = servers[0]?.host ?? '';
    const problem = `ip= gives a static address and no name server, so the initramfs cannot find ${host}`;
    return [failed('NoNameServer', problem, `Add ${host} to /etc/hosts. ${update}`)];
  }
  const silence = 'If DHCP on a plain port does reach the server, say so with ip=dhcp, which silences this.';
  if (!route)
    return [
      warning(
        'NetworkUnknown',
        "'ip route get' shows no way to a server, so the network was not checked",
        silence,
      ),
    ];
  const reasons = [
    ...(route.isStatic ? [`from the static address ${route.address}`] : []),
    ...route.layers.map(({ kind }) => `over a ${kind === 'vlan' ? 'VLAN' : kind}`),
    ...(isIP(route.address) === 6 ? ['by IPv6 only'] : []),
  ];
  if (reasons.length === 0) return [];
  const problem = `this system reaches the server ${reasons.join(', ')}, and with no ip= the initramfs only asks DHCP`;
  return [failed('NoIpSetting', problem, `${settingFor(route, generator)}. ${update} ${silence}`)];
}
