import { ibusContender } from './ibus.js';

export default ibusContender('plain', false);
