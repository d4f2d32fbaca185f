// A system in a scratch folder. Its generator is a stand-in, whose "image" is a listing: lines that the real lsinitramfs
// and lsinitrd printed on Debian 12, and one for each file that kbm stages.
import { mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Crypttab } from '../../../src/agent/boot/crypttab.js';
import { checkInitramfs } from '../../../src/agent/doctor/initramfs.js';
import { earlyVolumes } from '../../../src/agent/images/early.js';
import { GENERATORS } from '../../../src/agent/images/generators.js';
import { Machine, MARKER } from '../../../src/agent/images/machine.js';
import { MADE_WITH, stage } from '../../../src/agent/images/stage.js';
import { removeFromImages, updateImages } from '../../../src/agent/images/update.js';
import { ROOT } from '../../support/needs.js';
import { scratchFolder } from '../../support/scratch.js';
import { systemdRoot } from '../../support/systemd-root.js';

export const KERNELS = ['6.1.0-50-amd64', '6.1.0-9-amd64'];

/** As `ip -json -details address` gives them. */
export const link = (ifname, more = {}, address = undefined) => ({
  ifname,
  addr_info: address ? [{ local: '192.0.2.5', prefixlen: 26, ...address }] : [],
  ...more,
});

export function fakeSystem(name, disk) {
  const { root, write } = systemdRoot();
  const recorded = readFileSync(join(ROOT, `fixtures/initramfs/${name}.txt`), 'utf8').split('\n');
  const said = (stdout, code = 0, stderr = '') => ({ code, stdout, stderr });
  const plain = recorded.filter((line) => !/kbm|ccid|pcsc/.test(line));

  async function build(path) {
    if (system.whileBuilding) return system.whileBuilding(path);
    let lines = plain;
    if (machine.has(MARKER)) {
      const folder = scratchFolder();
      await stage(machine, crypttab, folder);
      const sample = recorded.find((line) => line.includes(`${MADE_WITH}/`));
      const marks = readdirSync(join(folder, MADE_WITH)).map((file) => sample.replace(/[^/]+$/, file));
      lines = [...recorded.filter((line) => !line.includes(`${MADE_WITH}/`)), ...marks];
    }
    writeFileSync(path, lines.filter((line) => !system.leaveOut?.test(line)).join('\n'));
    return said('', 0, system.warning);
  }

  async function run({ program, args }) {
    system.ran.push(program);
    if (program === 'mkinitramfs' || program === 'dracut') return build(args.at(-2));
    if (program.startsWith('lsinit')) {
      const text = readFileSync(args.at(-1), 'utf8');
      return text === 'damaged' ? said('', 2, 'cpio: premature end of archive') : said(text);
    }
    if (args.includes('MOUNTPOINTS') && args.at(-1) === system.rootDisk) return said('/\n');
    if (program !== 'ip') return said('');
    if (args.includes('address')) return said(JSON.stringify(system.links));
    const { ifname, addr_info } = system.links.find((each) => each.addr_info.length > 0);
    return said(JSON.stringify([{ dev: ifname, prefsrc: addr_info[0].local, gateway: system.gateway }]));
  }

  const machine = new Machine(root, run);
  const crypttab = new Crypttab(join(root, 'etc/crypttab'), run, join(root, 'sys'), root);
  const work = { crypttab, machine, progress: () => {}, lock: (job) => job() };
  const images = KERNELS.map((kernel) =>
    name === 'dracut' ? `/boot/initramfs-${kernel}.img` : `/boot/initrd.img-${kernel}`,
  );
  const system = {
    machine,
    crypttab,
    images,
    write,
    ran: [],
    gateway: '192.0.2.1',
    links: [link('eth0', {}, { dynamic: true })],
    erase: (path) => rmSync(join(root, path), { recursive: true }),
    configure: (more) =>
      write('etc/kbm/kbmd.json', JSON.stringify({ url: 'https://198.51.100.7:8443', ...more })),
    /** Every file in /boot, with what it holds. */
    boot: () =>
      readdirSync(join(root, 'boot')).map((file) => [file, readFileSync(join(root, 'boot', file), 'utf8')]),
    update: async (force = false, known = []) =>
      updateImages(work, await earlyVolumes(crypttab, machine, known), force),
    remove: async (confirm = async () => {}) =>
      removeFromImages(work, await earlyVolumes(crypttab, machine), confirm),
    findings: () => checkInitramfs(crypttab, machine, []),
    troubles: async () => (await system.findings()).filter(({ state }) => state !== 'ok'),
    addCard(card, driver) {
      const folder = join(root, `sys/class/net/${card}/device/driver`);
      rmSync(folder, { recursive: true, force: true });
      mkdirSync(folder, { recursive: true });
      symlinkSync(`../../../../module/${driver}`, join(folder, 'module'));
    },
  };
  write(name === 'dracut' ? 'usr/bin/dracut' : 'usr/sbin/update-initramfs', 'mkinitramfs');
  write(GENERATORS.find((generator) => generator.name === name).hook, '');
  write('etc/crypttab', `root ${disk} none luks,${name === 'dracut' ? 'x-initrd.attach' : 'initramfs'}\n`);
  system.configure();
  system.addCard('eth0', 'virtio_net');
  for (const [index, kernel] of KERNELS.entries()) {
    write(`lib/modules/${kernel}/modules.dep`, '');
    write(`boot/vmlinuz-${kernel}`, '');
    write(images[index], plain.join('\n'));
  }
  return system;
}
