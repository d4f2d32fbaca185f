import { beforeAll, describe, expect, it } from 'vitest';
import { cutAt, PowerCut } from '../support/volume-cuts.js';
import { FIRST, refused, SECOND, THIRD } from './sealed.js';

const ALL = [FIRST, SECOND, THIRD];
const sealedAs = (ebox) => ALL.find((sealed) => ebox?.equals(sealed.ebox));

/**
 * What every Volume promises. A medium has `volume(cutter)`, `save()`, `restore(saved)` (which also reboots) and
 * `expectOnly({ active, staged, hasOwner })`, which looks for anything stray without going through the Volume.
 * `kind.blank()` and `kind.existing()` make one; `kind.ownerKey` opens the existing one.
 */
export function volumeContract(kind) {
  const { ownerKey, keepsOwnerKey, hasKeys } = kind;

  async function expectState(medium, active, staged, hasOwner = false) {
    const state = await medium.volume().inspect();
    expect(state).toMatchObject({ active: active?.ebox, staged: staged?.ebox, untidy: false });
    await medium.expectOnly({ active, staged, hasOwner });
  }

  /** The key that a boot would find. */
  async function workingKey(volume) {
    const { active, staged } = await volume.inspect();
    for (const sealed of [active, staged].map(sealedAs)) {
      if (sealed && (await volume.accepts(sealed.key))) return sealed.key;
    }
    return undefined;
  }

  async function expectOpenable(volume) {
    expect(await workingKey(volume)).toBeDefined();
  }

  /** Cuts `job` at each point in turn, from the medium's present state. */
  async function sweep(medium, job, afterCut) {
    const start = medium.save();
    for (let point = 0; ; point++) {
      medium.restore(start);
      const cutter = cutAt(point);
      await job(medium.volume(cutter)).catch((error) => {
        if (!(error instanceof PowerCut)) throw error;
      });
      if (!cutter.happened) return point;
      medium.restore(medium.save());
      await afterCut(medium.volume(), point);
    }
  }

  /** As `sweep`, where a repeat of the job must reach `expectDone`. */
  async function sweepAndRepeat(medium, job, expectSafe, expectDone) {
    const points = await sweep(medium, job, async (volume) => {
      await expectSafe(volume);
      await job(volume);
      await expectDone();
    });
    expect(points).toBeGreaterThanOrEqual(2);
    await expectDone();
  }

  let medium;
  const saved = {};
  const from = (name) => {
    medium.restore(saved[name]);
    return medium.volume();
  };
  const rotate = (volume) => volume.activate(FIRST.key, SECOND.key);

  beforeAll(async () => {
    medium = kind.blank();
    saved.blank = medium.save();
    await medium.volume().format(FIRST);
    saved.enrolled = medium.save();
    await medium.volume().stage(SECOND.ebox, FIRST.key);
    saved.staged = medium.save();
  });

  describe('without a cut', () => {
    it('is blank, and then holds what it was formatted with', async () => {
      expect(await from('blank').inspect()).toMatchObject({ contents: 'blank', foreign: [], untidy: false });
      await from('blank').checkRoom(FIRST.ebox.length);
      expect(await from('enrolled').inspect()).toMatchObject({ contents: 'encrypted', foreign: [] });
      await expectState(medium, FIRST, undefined);
      expect(await medium.volume().otherWaysIn()).toEqual([]);
    });

    it('changes key only when the staged ebox is activated', async () => {
      const volume = from('staged');
      const accepted = async () => [await volume.accepts(FIRST.key), await volume.accepts(SECOND.key)];
      expect(volume.canChangeKey).toBe(hasKeys);
      expect(await accepted()).toEqual([true, !hasKeys]);
      await rotate(volume);
      expect(await accepted()).toEqual([!hasKeys, true]);
    });

    it('takes a new ebox that holds the same key', async () => {
      await from('staged').activate(FIRST.key, FIRST.key);
      expect((await medium.volume().inspect()).active).toEqual(SECOND.ebox);
      expect(await medium.volume().accepts(FIRST.key)).toBe(true);
    });

    if (!hasKeys) return;

    it('refuses a wrong key, and writes nothing', async () => {
      from('staged');
      const cutter = cutAt();
      const volume = medium.volume(cutter);
      for (const key of [THIRD.key, SECOND.key, FIRST.key.subarray(0, 31), Buffer.alloc(0)]) {
        await refused(volume.stage(THIRD.ebox, key), 'WrongKey');
        await refused(volume.unstage(key), 'WrongKey');
        await refused(volume.activate(key, SECOND.key), 'WrongKey');
      }
      expect(cutter.points).toBe(0);
    });

    it('refuses to activate when nothing is staged', () =>
      refused(rotate(from('enrolled')), 'NothingStaged'));
  });

  describe('with a cut before and after each write', () => {
    it('format', async () => {
      from('blank');
      const expectSafe = async (volume) => {
        if ((await volume.inspect()).contents !== 'blank') await expectOpenable(volume);
      };
      await sweepAndRepeat(
        medium,
        (volume) => volume.format(FIRST),
        expectSafe,
        () => expectState(medium, FIRST, undefined),
      );
    });

    it.each(['enrolled', 'staged'])('stage, when %s', async (start) => {
      from(start);
      await sweepAndRepeat(
        medium,
        (volume) => volume.stage(THIRD.ebox, FIRST.key),
        expectOpenable,
        () => expectState(medium, FIRST, THIRD),
      );
    });

    it('unstage', async () => {
      from('staged');
      await sweepAndRepeat(
        medium,
        (volume) => volume.unstage(FIRST.key),
        expectOpenable,
        () => expectState(medium, FIRST, undefined),
      );
    });

    it('activate, in a rotation', async () => {
      from('staged');
      await sweepAndRepeat(medium, rotate, expectOpenable, () => expectState(medium, SECOND, undefined));
    });

    it('activate, at enrolment', async () => {
      const existing = kind.existing();
      await existing.volume().stage(FIRST.ebox, ownerKey);
      const expectSafe = async (volume) => {
        if (keepsOwnerKey) expect(await volume.accepts(ownerKey)).toBe(true);
        else if (!(await volume.accepts(ownerKey))) await expectOpenable(volume);
      };
      await sweepAndRepeat(
        existing,
        (volume) => volume.activate(ownerKey, FIRST.key),
        expectSafe,
        () => expectState(existing, FIRST, undefined, keepsOwnerKey),
      );
    });

    it('forget', async () => {
      from('staged');
      const expectSafe = async (volume) => {
        if ((await volume.inspect()).active) await expectOpenable(volume);
      };
      await sweepAndRepeat(
        medium,
        (volume) => volume.forget(),
        expectSafe,
        () => expectState(medium, undefined, undefined),
      );
    });
  });

  describe('after each cut in a rotation', () => {
    const cuts = [];

    beforeAll(async () => {
      from('staged');
      // A cut after one write leaves the same bytes as a cut before the next.
      await sweep(medium, rotate, async (volume, point) => {
        if (point % 2 === 1)
          cuts.push({ saved: medium.save(), key: await workingKey(volume), ...(await volume.inspect()) });
      });
      expect(cuts.some(({ untidy }) => untidy)).toBe(true);
    });

    it('tidy survives a second cut, and the rotation can then be finished', async () => {
      for (const { saved, key } of cuts.filter(({ untidy }) => untidy)) {
        medium.restore(saved);
        const expectTidy = async () => expect((await medium.volume().inspect()).untidy).toBe(false);
        await sweepAndRepeat(medium, (volume) => volume.tidy(key), expectOpenable, expectTidy);
        await medium.volume().activate(key, SECOND.key);
        await expectState(medium, SECOND, undefined);
      }
    });

    it.each([
      ['unstage', (volume, key) => volume.unstage(key), undefined],
      ['stage', (volume, key) => volume.stage(THIRD.ebox, key), THIRD],
    ])('%s leaves nothing stray, and never drops the only key', async (_, job, next) => {
      for (const { saved, key, active, staged } of cuts) {
        medium.restore(saved);
        if (staged && key === SECOND.key) await refused(job(medium.volume(), key), 'StagedKeyInUse');
        else {
          await job(medium.volume(), key);
          await expectState(medium, sealedAs(active), next);
        }
      }
    });

    it('forget leaves nothing stray', async () => {
      for (const { saved } of cuts) {
        medium.restore(saved);
        await medium.volume().forget();
        await expectState(medium, undefined, undefined);
      }
    });
  });
}
