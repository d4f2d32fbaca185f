import { sweepEveryPoint } from './every-point.js';

sweepEveryPoint('rotation');
