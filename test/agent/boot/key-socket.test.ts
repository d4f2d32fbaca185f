import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { VolumeKeys } from '../../../src/agent/keys/volume-keys.js';
import { KeySocket } from '../../../src/agent/boot/key-socket.js';
import { cryptsetupUnit } from '../../../src/agent/boot/prompt-watch.js';
import { keepRecovered } from '../../../src/agent/boot/recovered.js';
import { systemClock } from '../../../src/common/clock.js';
import { KbmError } from '../../../src/common/errors.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { dropKeys, handoverOf } from '../../support/keyring.js';
import { imageFile, luksAccepts, luksImage } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { intercept, startServerWithHolders, testNode } from '../../support/node.js';
import { succeed, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { askForKeys, askFrom, NOTHING } from '../../support/key-asker.js';

const [TIMEOUT_MS, PROMPT_CHECK_MS, LINGER_POLL_MS] = [77_000, 10_000, 100];
const DISKS = ['a', 'b', 'c-1'];

/** The time limit and the checks on a prompt pass only when the test says so. */
function steppedClock() {
  const held = new Set();
  const clock = {
    now: systemClock.now,
    isHurried: false,
    sleep(milliseconds, signal) {
      if (milliseconds < PROMPT_CHECK_MS)
        return systemClock.sleep(
          milliseconds === LINGER_POLL_MS && !clock.isHurried ? milliseconds : 1,
          signal,
        );
      return new Promise((resolve, reject) => {
        signal.throwIfAborted();
        const sleeper = { milliseconds, resolve };
        held.add(sleeper);
        signal.addEventListener('abort', () => (held.delete(sleeper), reject(signal.reason)));
      });
    },
    sleepers: (milliseconds) => [...held].filter((sleeper) => sleeper.milliseconds === milliseconds),
    async pass(milliseconds) {
      await until(() => clock.sleepers(milliseconds).length > 0, `a sleep of ${milliseconds} ms`);
      for (const sleeper of clock.sleepers(milliseconds)) if (held.delete(sleeper)) sleeper.resolve();
    },
  };
  return clock;
}

describeNeeding(['cryptsetup', 'python3'], 'the key socket', () => {
  let node;
  let images;

  beforeAll(async () => {
    node = await testNode(await startServerWithHolders());
    images = Object.fromEntries(DISKS.map((name) => [name, imageFile()]));
    await node.enroll(Object.values(images).map((path) => resolveVolume(path)));
    images.stranger = luksImage();
  });

  /** A boot in which crypttab lists `names`. Its fields say what the machine is like, and may be changed. */
  async function boot(names, state = {}) {
    const [stop, clock] = [new AbortController(), steppedClock()];
    const path = join(scratchFolder(), 'key.sock');
    const machine = { clock, path, stop, pins: 0, logs: [], restarted: [], open: new Set(), ...state };
    const call = async (real, ...args) => {
      if (machine.failure) throw new KbmError(machine.failure, `the server is ${machine.failure}`);
      return real(...args);
    };
    const getPin = (...args) => call(...args).then((reply) => (machine.pins++, reply));
    const client = intercept(intercept(node.client, 'getCard', call), 'getPin', getPin);
    const usual = node.context({ clock, signal: stop.signal, api: async () => client });
    const cards = { readers: async () => (machine.hasNoCard ? [] : usual.cards.readers()) };
    const unlessMisled = async (answer) => {
      if (machine.linkFault) throw new KbmError(machine.linkFault, 'the link leads to a copy');
      return answer();
    };
    const volumes = names.map((name) => {
      const volume = intercept(resolveVolume(images[name]), 'inspect', unlessMisled);
      return { name, volume: intercept(volume, 'isOpen', () => unlessMisled(() => machine.open.has(name))) };
    });
    const note = (...parts) => machine.logs.push(parts.at(-1));
    machine.socket = new KeySocket(
      { ...usual, cards, handover: machine.handover },
      {
        crypttab: { path: 'crypttab', volumes: async () => volumes },
        timeout: TIMEOUT_MS / 1000,
        log: { info: note, warn: note },
        showStatus: note,
        async run({ args }) {
          if (args[0] === 'restart') machine.restarted.push(args.at(-1));
          return { code: 0, stdout: `${machine.unitState ?? 'activating'}\n`, stderr: '' };
        },
      },
    );
    onTestFinished(() => stop.abort());
    await machine.socket.listen({ path });
    return Object.assign(machine, {
      ask: (...asked) => askForKeys(path, ...asked),
      logged: (pattern) =>
        until(
          () => machine.logs.some((line) => pattern.test(line)),
          () => machine.logs.join('\n'),
        ),
      /** Lets one check of the prompt pass, and waits until it has restarted the unit or the next is due. */
      async checkPrompt() {
        const before = machine.restarted.length;
        await clock.pass(PROMPT_CHECK_MS);
        await until(() => machine.restarted.length > before || clock.sleepers(PROMPT_CHECK_MS).length > 0);
      },
      async askUntilTimeIsUp(name) {
        const answer = askForKeys(path, name);
        await machine.logged(/boot is waiting/);
        await clock.pass(TIMEOUT_MS);
        expect(await answer).toEqual([NOTHING]);
      },
    });
  }

  it('opens many disks with one PIN release and one key agreement, and then wipes the key', async () => {
    const opened = vi.spyOn(VolumeKeys.prototype, 'keyOf');
    onTestFinished(() => opened.mockRestore());
    const machine = await boot(DISKS);
    node.apdus.length = 0;
    const keys = await machine.ask(...DISKS);
    DISKS.forEach((name, index) => expect(luksAccepts(images[name], keys[index])).toBe(true));
    expect(machine.pins).toBe(1);
    expect(
      node.apdus.filter(([, instruction, , slot]) => instruction === 0x87 && slot === 0x9d),
    ).toHaveLength(1);

    machine.open = new Set(DISKS);
    await machine.socket.lockWhenIdle(async () => {});
    expect((await opened.mock.results[0].value).key).toEqual(Buffer.alloc(keys[0].length));
  });

  it('keeps the key and the lock for a slower disk, but not for ever', async () => {
    const machine = await boot(DISKS);
    await machine.ask('a');
    const keysGivenBeforeRotation = machine.socket.lockWhenIdle(async () => machine.logs.length);
    const [key] = await machine.ask('b');
    expect(machine.pins).toBe(1);
    machine.clock.isHurried = true;
    expect(await keysGivenBeforeRotation).toBe(2);
    expect(await machine.ask('c-1')).toEqual([key]);
    expect(machine.pins).toBe(2);
  });

  it('waits for a late card and a late server, and lets no rotation go first', async () => {
    const machine = await boot(['a'], { hasNoCard: true });
    const answer = machine.ask('a');
    await machine.logged(/boot is waiting: .*card/);
    const pinsBeforeRotation = machine.socket.lockWhenIdle(async () => machine.pins);
    Object.assign(machine, { hasNoCard: false, failure: 'ServerUnreachable' });
    await machine.logged(/boot is waiting: the server/);
    machine.failure = undefined;
    expect(luksAccepts(images.a, (await answer)[0])).toBe(true);
    machine.open.add('a');
    expect(await pinsBeforeRotation).toBe(1);
  });

  it.each([
    ['the server', { failure: 'ServerUnreachable' }, /no key after 77 s: the server is/],
    ['the card', { hasNoCard: true }, /no key after 77 s: no PIV card/],
  ])(
    'leaves it to the prompt while %s stays away, and withdraws that afterwards',
    async (_, state, reason) => {
      const machine = await boot(['c-1'], state);
      await machine.askUntilTimeIsUp('c-1');
      await machine.logged(reason);
      await machine.checkPrompt();
      expect(machine.restarted).toEqual([]);
      Object.assign(machine, { failure: undefined, hasNoCard: false });
      await machine.checkPrompt();
      expect(machine.restarted).toEqual(['systemd-cryptsetup@c\\x2d1.service']);
      expect(machine.pins).toBe(0);
    },
  );

  it('withdraws the prompt for a key that the holders gave in the initramfs', async () => {
    const lockFile = join(scratchFolder(), 'node.lock');
    onTestFinished(() => dropKeys(lockFile));
    const machine = await boot(['a'], { hasNoCard: true, handover: handoverOf(lockFile) });
    await machine.askUntilTimeIsUp('a');
    await machine.checkPrompt();
    expect(machine.restarted).toEqual([]);
    const volume = resolveVolume(images.a);
    const { key, ebox } = await new VolumeKeys(node.context()).keyOf(volume, await volume.inspect());
    keepRecovered(machine.handover, ebox, { key });
    await machine.checkPrompt();
    expect(machine.restarted).toEqual(['systemd-cryptsetup@a.service']);
  });

  it.each(['AmbiguousVolume', 'OnlyCopies'])(
    'gives no key after %s, and tries again once that is mended',
    async (linkFault) => {
      const machine = await boot(['a'], { linkFault });
      expect(await machine.ask('a')).toEqual([NOTHING]);
      await machine.checkPrompt();
      expect([machine.restarted, machine.pins]).toEqual([[], 0]);
      machine.linkFault = undefined;
      await machine.checkPrompt();
      expect(machine.restarted).toEqual(['systemd-cryptsetup@a.service']);
    },
  );

  it('never restarts a volume that the passphrase has opened', async () => {
    const machine = await boot(['a'], { failure: 'ServerUnreachable' });
    await machine.askUntilTimeIsUp('a');
    machine.open.add('a');
    machine.failure = undefined;
    await machine.checkPrompt();
    machine.unitState = 'active';
    await machine.clock.pass(PROMPT_CHECK_MS);
    await machine.socket.lockWhenIdle(async () => {});
    expect(machine.clock.sleepers(PROMPT_CHECK_MS)).toEqual([]);
    expect(machine.restarted).toEqual([]);
  });

  it('does not wait or ask again after a refusal, and ends the prompt once a recovery has opened the volume', async () => {
    const machine = await boot(['a'], { failure: 'Forbidden' });
    expect(await machine.ask('a')).toEqual([NOTHING]);
    machine.failure = undefined;
    await machine.checkPrompt();
    machine.open.add('a');
    await machine.checkPrompt();
    expect(machine.restarted).toEqual([]);
    await machine.checkPrompt();
    expect(machine.restarted).toHaveLength(1);
  });

  it('starts systemd afresh only once if the key does not open the volume', async () => {
    const machine = await boot(['a']);
    machine.clock.isHurried = true;
    for (let round = 0; round < 2; round++) {
      await machine.ask('a');
      await machine.checkPrompt();
      expect(machine.restarted).toHaveLength(1);
    }
  });

  it('answers with nothing, and releases no PIN, for what is not ours or not systemd', async () => {
    const machine = await boot(['a', 'stranger']);
    const addresses = ['/cryptsetup/stranger', '/cryptsetup/b', '/cryptsetup-tpm2/a', '/cryptsetup/', ''];
    expect(await askFrom(machine.path, addresses)).toEqual(addresses.map(() => NOTHING));
    expect(machine.pins).toBe(0);
    await machine.logged(/left to the passphrase: .* has no ebox/);
    await machine.logged(/crypttab has no volume "b"/);
  });

  it('gives another user nothing, even if the mode lets them in', async ({ skip }) => {
    skip(process.getuid() !== 0, 'needs root');
    const machine = await boot(['a']);
    for (const path of [machine.path, join(machine.path, '..')]) chmodSync(path, 0o777);
    expect(await askFrom(machine.path, ['/cryptsetup/a'], '65534')).toEqual([NOTHING]);
    expect(machine.logs).toEqual(['another user asked for a key']);
  });

  it('answers with nothing when it is stopped, or when the same volume asks again', async () => {
    const machine = await boot(['a'], { hasNoCard: true });
    const first = machine.ask('a');
    await machine.logged(/boot is waiting/);
    const second = machine.ask('a');
    expect(await first).toEqual([NOTHING]);
    machine.stop.abort();
    expect(await second).toEqual([NOTHING]);
  });
});

describeNeeding(['systemd-escape'], 'unit names', () => {
  it.each(['data', 'luks-0f', '.a.b:c_d', 'größe 1', 'a\\x2d'])(
    'of %s is what systemd makes it',
    async (name) => {
      const { stdout } = await succeed('systemd-escape', ['--template=systemd-cryptsetup@.service', name]);
      expect(cryptsetupUnit(name)).toBe(stdout.trim());
    },
  );
});
